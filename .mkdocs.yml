# Build with: mkdocs build --strict -f .mkdocs.yml
site_name: mfkit
site_dir: .site
site_description: Structured matrix factorization in Python
theme:
  name: material
  font: false  # the reader's own fonts, so that the site loads nothing from another host
  icon: {logo: material/grid}
  features: [navigation.sections, navigation.footer, navigation.top, content.code.copy, search.highlight]
extra_css: [site.css]
extra:
  generator: false
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
nav:
  - Home: index.md
  - Begin:
      - install.md
      - first-steps.md
      - choosing.md
  - Tutorials:
      - tutorials/tables.md
      - tutorials/unmixing.md
      - tutorials/spectra.md
      - tutorials/signatures.md
      - tutorials/cells.md
      - tutorials/recommending.md
      - tutorials/topics.md
      - tutorials/clustering.md
      - tutorials/sources.md
  - Build your own:
      - models.md
      - using.md
      - manifolds.md
      - composing.md
      - tutorials/solvers.md
      - extending.md
      - plugins.md
  - Reference:
      - problems.md
      - estimators.md
      - solvers.md
      - compatibility.md
      - inputs.md
      - dask.md
      - saving.md
      - glossary.md
      - Every public name:
          - Overview: api.md
          - reference/estimators.md
          - reference/problems.md
          - reference/solving.md
          - reference/regularizers.md
          - reference/plot.md
          - reference/standard.md
          - reference/papers.md
          - reference/interfaces.md
          - reference/plugins.md
          - reference/building-blocks.md
  - Evidence:
      - The five papers:
          - papers.md
          - papers/palm-na.md
          - papers/symmetric-nmf.md
          - papers/a-naum.md
          - papers/relu.md
          - papers/hmf.md
      - performance.md
      - data.md
  - The project:
      - upgrading.md
      - citing.md
      - contributing.md
      - architecture.md
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., plugins]
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            heading_level: 3
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            preload_modules: [mfkit, mfkit_standard]
            extensions: [docs/reference/stated_defaults.py]
