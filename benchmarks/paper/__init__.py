"""The experiments of section 6 of the paper that this library implements.

Pham Duy Khanh, Boris S. Mordukhovich, Vo Thanh Phat and Dat Ba Tran, "Globally convergent
coderivative-based generalized Newton methods in nonsmooth optimization".

Run ``python -m benchmarks.paper.NAME`` with ``max_function``, ``lasso``, ``box_qp`` or
``convergence``. The paper gives neither its seeds nor its line-search and regularisation
parameters, so its step counts can be matched only roughly.
"""
