site_name: bilby_roq_pv2
site_description: Fast gravitational-wave inference for compact binaries, as a plugin for bilby
strict: true
use_directory_urls: false # so that site/index.html opens from the disk

theme:
  name: readthedocs
extra_css: [site.css]

markdown_extensions:
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - tutorial.md
  - Running an analysis:
      - analyse.md
      - scripts.md
      - bilby-pipe.md
      - sampler.md
      - studies.md
  - Waveforms and bases:
      - waveforms.md
      - atlas.md
      - builder.md
  - Why to trust it:
      - method.md
      - evidence.md
      - speed.md
  - Reference:
      - api.md
      - layout.md
