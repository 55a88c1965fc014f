site_name: motes
site_description: Differentiable particle filtering on JAX
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_options: {warn_missing_types: false}
            filters: ["^[A-Z]"]  # The methods of a strategy are internal.
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Getting started: [index.md, tutorial.md, study.md, migrating.md]
  - Models and data: [models.md, data.md, dynamics.md, panels.md]
  - States: [filtering.md, choosing.md, smoothing.md, forecasting.md, diagnostics.md]
  - Parameters: [gradients.md, fitting.md, posterior.md, online.md]
  - Other targets: [sampling.md, smc.md]
  - At scale: [native.md, scaling.md, saving.md, benchmarks.md]
  - Background: [mathematics.md, glossary.md, bibliography.md]
  - Inside: [extending.md, architecture.md, formats.md]
  - reference.md
