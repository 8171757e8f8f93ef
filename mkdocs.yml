site_name: torch_coderiv
theme:
  name: readthedocs
nav:
  - index.md
  - installation.md
  - tutorial.md
  - recipes.md
  - examples.md
  - problems.md
  - constraints.md
  - cones.md
  - losses.md
  - cvxpy.md
  - gradients.md
  - failures.md
  - large.md
  - transforms.md
  - devices.md
  - distributed.md
  - penalties.md
  - migrating.md
  - method.md
  - benchmarks.md
  - paper.md
  - reference.md
  - contributing.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
