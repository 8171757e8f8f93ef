site_name: torch_coderiv
theme:
  name: readthedocs
nav:
  - index.md
  - Start:
      - installation.md
      - tutorial.md
      - recipes.md
      - examples.md
      - migrating.md
  - State a problem:
      - problems.md
      - constraints.md
      - cones.md
      - losses.md
      - cvxpy.md
      - large.md
      - penalties.md
      - reference.md
  - Train:
      - gradients.md
      - failures.md
      - transforms.md
      - devices.md
      - distributed.md
  - Look inside:
      - method.md
      - benchmarks.md
      - paper.md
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
