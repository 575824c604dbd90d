# yaml-language-server: $schema=./config.schema.json
# A teegate config. Check yours with: teegate check -c config.yaml
# Commented-out keys show a default or an example. docs/configuration.md has every key.
# TEEGATE_* variables override the file: acme.http-port is TEEGATE_ACME_HTTP_PORT.

# The inference server, on 127.0.0.1. For another address or a Unix socket, see upstream.url and upstream.socket.
upstream-port: 8080
listen-port: 443

# /metrics, /healthz and /readyz, over plain HTTP. Leave the port empty to turn them off.
metrics-port: 8081
metrics-host: 127.0.0.1

# With a domain, the certificate comes from Let's Encrypt. With none, it is self-signed.
domain:
# email: ops@example.com
# staging-ca: false
# Keeps the account, key and certificate across restarts. It must be private to the VM.
# cache-dir: /run/teegate

# Only these paths are forwarded. An entry matches exactly, or everything below it if it ends in /*.
# Without this key the server's safe routes are open, and its administration is not. An empty list is refused.
paths:
  - /v1/chat/completions
  - /v1/models
# These are forwarded without a key, and limited by client address.
# public-paths:
#   - /health

# The output of "teegate keys new-signer". List several while you rotate. Without this line, no key is required.
# api-signer-public-key: F3qZ0S0aYb1nQn7mB5yJ3m1xk9mYkQ8o6r2gE8v0wXU
# Ids as "teegate keys inspect" prints them. SIGHUP reloads keys, paths and limits.
# revoked-keys:
#   - 0f1e2d3c4b5a69788796a5b4c3d2e1f0

# Keys can also be checked by a service of yours, or be JWTs. All three kinds work together.
# key-server:
#   url: https://keys.example.com/check
# jwt:
#   jwks-url: https://login.example.com/.well-known/jwks.json
#   issuer: https://login.example.com/
#   audience: inference

# A token bucket for each key: requests a second, and how many may come at once.
rate-limit: 1
rate-burst: 2
# limits:
#   concurrent-requests: 8
#   body-size: 100MiB
#   tokens-per-minute: 200000

# Count tokens and post a record of each request.
# usage:
#   url: https://billing.example.com/usage

# Each key has a prompt cache of its own. This also refuses media given by URL, and stored responses.
# isolate-callers: true

# One process for each core, and one set of limits for all machines.
# workers: 4
# redis-url: rediss://limits.example.com:6379

# Web pages that may call the API.
# cors:
#   origins:
#     - https://app.example.com

# Every NVIDIA GPU that is present is attested. With gpus, the gate also refuses to start with fewer.
# attestation:
#   platform: auto
#   tinfoil-format: v1
#   gpus: 8

# Logs a line for each request. No level logs a prompt, a key or a path.
verbose: false
