site_name: jaxmc
site_description: Monte Carlo sampling and estimation on JAX, with error bars that hold
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # Fields and methods come from decorators and private bases, so the package is imported.
            force_inspection: true
            extensions: [tools/docstrings_for_site.py]
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - choosing.md
      - recipes.md
      - coming-from.md
  - Basics:
      - estimating.md
      - errors.md
      - distributions.md
      - quantiles.md
      - simulators.md
  - Less error:
      - variance-reduction.md
      - tuning.md
      - families.md
      - auto.md
      - large-runs.md
      - gpu.md
  - Problems:
      - failure.md
      - sobol-indices.md
      - paths.md
      - gradients.md
      - multilevel.md
      - evidence.md
      - mcmc.md
  - More:
      - extending.md
      - plots.md
      - files.md
      - benchmarks.md
      - how-auto-works.md
      - architecture.md
  - Reference:
      - api.md
      - reference/calls.md
      - reference/results.md
      - reference/laws.md
      - reference/options.md
      - reference/modules.md
