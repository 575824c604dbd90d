# A GitHub Actions workflow that publishes signed measurements with each release of a VM image.
# Save it as .github/workflows/release.yml. Clients then trust every release with this policy:
#
#   endorsements:
#     repository: OWNER/REPO
#     workflow: .github/workflows/release.yml@refs/tags/v*
#     max-age: 7d
#
# Each day it signs again the tags in the repository's variable SUPPORTED_RELEASES, such as "v1.4.2 v1.5.0". Add each
# new release there, and take one out to retire it. That replaces a release's signature file, so releases must not be
# immutable. GitHub stops the schedule of a public repository after 60 days without activity.
#
# The repository lists teegate in its package.json, as a file or a git URL, and supplies a script:
#   scripts/build-image DIR   builds the unified kernel image gate.efi, with the files of DIR in its /etc
name: Release

on:
  push:
    tags: ["v*"]
  schedule:
    - cron: "17 4 * * *"
  workflow_dispatch:

permissions: {}

jobs:
  measure:
    if: github.event_name == 'push'
    runs-on: ubuntu-latest
    permissions:
      contents: read
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-node@v5
        with:
          node-version: 24
      - run: npm ci

      # Each field must equal the one in the signing certificate. RunInvocationURI holds the attempt's number,
      # so after a failure re-run all jobs, not only the failed one.
      - name: Describe this run
        env:
          VISIBILITY: ${{ github.event.repository.visibility }}
        run: |
          mkdir -p etc
          jq -n 'env | (.GITHUB_SERVER_URL + "/") as $github | {
            BuildSignerURI: ($github + .GITHUB_WORKFLOW_REF),
            BuildSignerDigest: .GITHUB_WORKFLOW_SHA,
            RunnerEnvironment: .RUNNER_ENVIRONMENT,
            SourceRepositoryURI: ($github + .GITHUB_REPOSITORY),
            SourceRepositoryDigest: .GITHUB_SHA,
            SourceRepositoryRef: .GITHUB_REF,
            SourceRepositoryIdentifier: .GITHUB_REPOSITORY_ID,
            SourceRepositoryOwnerURI: ($github + .GITHUB_REPOSITORY_OWNER),
            SourceRepositoryOwnerIdentifier: .GITHUB_REPOSITORY_OWNER_ID,
            BuildConfigURI: ($github + .GITHUB_WORKFLOW_REF),
            BuildConfigDigest: .GITHUB_WORKFLOW_SHA,
            BuildTrigger: .GITHUB_EVENT_NAME,
            RunInvocationURI: "\($github)\(.GITHUB_REPOSITORY)/actions/runs/\(.GITHUB_RUN_ID)/attempts/\(.GITHUB_RUN_ATTEMPT)",
            SourceRepositoryVisibility: .VISIBILITY
          }' > etc/build-info.json
          jq -n 'env | ["\(.GITHUB_SERVER_URL)/\(.GITHUB_REPOSITORY)/releases/download/\(.GITHUB_REF_NAME)/endorsement.json"]' \
            > etc/endorsements.json

      - run: scripts/build-image etc
      # Name your platform here. Add --pins-cover workload if the image's command line names the workload's hash.
      - run: node_modules/.bin/teegate measure uki gate.efi --platform nitro-tpm --write-endorsement endorsement.json
      - uses: actions/upload-artifact@v6
        with:
          name: endorsement
          path: endorsement.json

  # A job of its own, so that no build script can sign in the workflow's name.
  sign:
    needs: measure
    runs-on: ubuntu-latest
    permissions:
      contents: write
      id-token: write
    steps:
      - uses: actions/download-artifact@v7
        with:
          name: endorsement
      - uses: sigstore/cosign-installer@v4.1.2
      - run: cosign sign-blob --yes --bundle endorsement.json.sig endorsement.json
      - name: Publish
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes endorsement.json endorsement.json.sig

  # A scheduled run is on the default branch, which clients do not trust. So it starts a run on each tag.
  schedule:
    if: github.event_name == 'schedule'
    runs-on: ubuntu-latest
    permissions:
      actions: write
    steps:
      - env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
          SUPPORTED: ${{ vars.SUPPORTED_RELEASES }}
        run: |
          status=0
          for tag in ${SUPPORTED:?list the tags to sign again in the variable SUPPORTED_RELEASES}; do
            gh workflow run release.yml --ref "$tag" || status=1
          done
          exit $status

  renew:
    if: github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    permissions:
      contents: write
      id-token: write
    steps:
      - uses: sigstore/cosign-installer@v4.1.2
      - env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
          SUPPORTED: ${{ vars.SUPPORTED_RELEASES }}
        run: |
          if ! printf 'refs/tags/%s\n' $SUPPORTED | grep -qxF "$GITHUB_REF"; then
            echo "$GITHUB_REF is not in SUPPORTED_RELEASES" >&2
            exit 1
          fi
          gh release download "$GITHUB_REF_NAME" --pattern 'endorsement.json*'
          # The first signature stays, since it is the one that agrees with the image's build-info.json.
          jq -cn input endorsement.json.sig > first.sig
          # A release's files can be replaced, so sign only what this workflow has signed for this tag.
          cosign verify-blob --bundle first.sig --certificate-identity "$GITHUB_SERVER_URL/$GITHUB_WORKFLOW_REF" \
            --certificate-oidc-issuer https://token.actions.githubusercontent.com endorsement.json
          cosign sign-blob --yes --bundle newest.sig endorsement.json
          jq -c . first.sig newest.sig > endorsement.json.sig
          gh release upload "$GITHUB_REF_NAME" --clobber endorsement.json.sig
