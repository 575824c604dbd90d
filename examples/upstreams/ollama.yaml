# Start Ollama on loopback with its cloud turned off, or even /v1 routes can relay prompts out of the VM:
#   OLLAMA_HOST=127.0.0.1:11434 OLLAMA_NO_CLOUD=1 ollama serve
upstream-port: 11434

# /api/pull, /api/push, /api/create, /api/copy and /api/delete share this port, so they are left out.
paths:
  - /v1/chat/completions
  - /v1/completions
  - /v1/embeddings
  - /v1/models
  - /api/chat
  - /api/generate
  - /api/embed
  - /api/tags

# Set TEEGATE_API_SIGNER_PUBLIC_KEY, or api-signer-public-key here. Without one no key is required.
rate-limit: 2
rate-burst: 10
limits:
  concurrent-requests: 2
