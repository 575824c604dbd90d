# Start Ollama on loopback with its cloud turned off, or even /v1 routes can relay prompts out of the VM:
#   OLLAMA_HOST=127.0.0.1:11434 OLLAMA_NO_CLOUD=1 ollama serve
upstream-port: 11434
# Ollama has one prompt cache for all callers, so with keys the gate answers prompts with 503. If your callers may learn
# of each other's prompts, say so here. The gate still keeps them from unloading or changing a model.
# upstream:
#   shared-cache: true

# Set TEEGATE_API_SIGNER_PUBLIC_KEY, or api-signer-public-key here. Without one no key is required.
rate-limit: 2
rate-burst: 10
limits:
  concurrent-requests: 2
