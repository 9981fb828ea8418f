site_name: Keytide
site_dir: build/site
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

# With no web fonts and no repo_url, the site fetches nothing from elsewhere.
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          # `make install` links the packages here under their import paths.
          paths: [build/typing]
          options:
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            # The signature shows the types, so a docstring need not.
            docstring_options: {warn_missing_types: false}

nav:
  - Start:
      - Contents: index.md
      - concepts.md
      - tutorial.md
      - upgrading.md
  - Guides:
      - Look after a fleet: [guides/install.md, guides/enrol.md, guides/factory.md, guides/several-devices.md, guides/device.md, guides/secret.md, guides/revoke.md]
      - Encrypt and send: [guides/files.md, guides/messages.md, guides/typescript.md, guides/messenger.md]
      - Prove who a device is: [guides/gateway.md, guides/sign.md]
      - Reach devices: [guides/relay.md, guides/site.md, guides/caches.md, guides/offline.md]
      - Run the authority: [guides/sizing.md, guides/cluster.md, guides/systemd.md, guides/remote.md, guides/monitoring.md]
      - Keep it safe: [guides/master-key.md, guides/backup.md, guides/rotate.md, guides/stolen-master-key.md]
  - Explanations:
      - architecture.md
      - security.md
      - explanations/delivery.md
      - explanations/proofs.md
      - explanations/rotation.md
      - explanations/clocks.md
      - performance.md
  - Reference:
      - Summary: reference.md
      - reference/commands.md
      - reference/python.md
      - typescript.md
      - reference/enrolment.md
      - reference/tickets.md
      - reference/devices.md
      - reference/secrets.md
      - reference/files.md
      - reference/relays.md
      - reference/gates.md
      - reference/authority.md
      - reference/kafka.md
      - reference/connections.md
      - reference/rules.md
      - format.md
