# Builds the wheels and the sdist for a tag such as v0.3.0, and attaches them to a draft release.
name: release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  version:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - if: github.ref_type == 'tag'
        run: python3 deploy/wheels/check_tag.py "$GITHUB_REF_NAME"

  linux:
    needs: version
    runs-on: ubuntu-latest
    container: debian:bookworm
    steps:
      - run: apt-get update && apt-get install -y --no-install-recommends ca-certificates git make python3-venv
      - uses: actions/checkout@v4
      - run: make wheels
      - uses: actions/upload-artifact@v4
        with:
          name: linux
          path: dist/

  # Apple silicon only: the cryptography package has no wheel for Intel Macs.
  macos:
    needs: version
    runs-on: macos-15
    steps:
      - uses: actions/checkout@v4
      - run: rustup update stable
      - run: pipx run cibuildwheel --output-dir dist
        env:
          CIBW_BUILD: cp311-*
          CIBW_ENVIRONMENT: MACOSX_DEPLOYMENT_TARGET=11.0
          CIBW_TEST_COMMAND: keytide demo
      - uses: actions/upload-artifact@v4
        with:
          name: macos
          path: dist/

  draft:
    if: github.ref_type == 'tag'
    needs: [linux, macos]
    runs-on: ubuntu-latest
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          path: dist
          merge-multiple: true
      - run: gh release create "$GITHUB_REF_NAME" dist/* --draft --title "$GITHUB_REF_NAME" --notes ""
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
