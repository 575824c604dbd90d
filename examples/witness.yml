# A GitHub Actions workflow that witnesses the URLs in oidc-providers.json every two hours.
# Save it as .github/workflows/witness.yml, with OWNER/teegate replaced by the repository that you take teegate from.
name: Witness

on:
  schedule:
    - cron: "0 */2 * * *"
  workflow_dispatch:

permissions: {}

jobs:
  monitor:
    uses: OWNER/teegate/.github/workflows/witness-monitor.yml@main
    permissions:
      actions: read
      contents: read
      id-token: write

  verify:
    needs: monitor
    uses: OWNER/teegate/.github/workflows/witness-verify.yml@main
    permissions:
      actions: read
      contents: read
    with:
      workflow-ref: ${{ needs.monitor.outputs.workflow-ref }}
      # The artifact is this run's own, and a chain outlives the keys that signed its first records.
      trust-kept-keys: true
