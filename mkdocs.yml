site_name: hestonjax
site_description: Exact, differentiable simulation of the Heston model in JAX
site_dir: build/site
use_directory_urls: false # So the built pages also open straight from disk.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: site/*.py
hooks: [docs/site/hooks.py]
extra_css: [site/extra.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: table
            docstring_options: { returns_multiple_items: false, warn_unknown_params: false }
            heading_level: 3
            members: false
            show_bases: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

nav:
  - Start:
      - Home: index.md
      - Contents: contents.md
      - Tutorial: tutorial.md
      - Coming from QuantLib: quantlib.md
      - Examples: examples.md
  - How to:
      - Fit option quotes: calibration.md
      - Fit the whole surface: leverage.md
      - Read American quotes: american_quotes.md
      - Fit past prices: history.md
      - Take Greeks and gradients: derivatives.md
      - Value a book: risk.md
      - Write your own payoff: payoffs.md
      - Price early exercise and continuous barriers: products.md
      - Price a callable, and find an exposure: decisions.md
      - Add jumps: jumps.md
      - Add cash dividends: dividends.md
      - Add random rates or a quanto: rates.md
      - Join several assets: baskets.md
      - Price without simulation: fourier.md
      - Call it from your JAX code: composing.md
      - Wait less: waiting.md
      - Use devices, and repeat a run: devices.md
  - Reference:
      - API: api.md
      - Command line: cli.md
      - Files: files.md
      - Terms: terms.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Changelog: changelog.md
  - Mathematics and internals:
      - Schemes and estimators: schemes.md
      - Tables: tables.md
      - Architecture: architecture.md
