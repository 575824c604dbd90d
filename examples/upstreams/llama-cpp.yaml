# Start llama.cpp's server on loopback. The last two flags keep one caller's prompt from affecting another's request:
#   llama-server -m MODEL.gguf --host 127.0.0.1 --port 8080 --no-slots --no-cache-prompt --slot-prompt-similarity 0
upstream-port: 8080
# Also refuses media that the server would download.
isolate-callers: true
public-paths:
  - /health

# Set TEEGATE_API_SIGNER_PUBLIC_KEY, or api-signer-public-key here. Without one no key is required.
rate-limit: 2
rate-burst: 10
limits:
  concurrent-requests: 2
