# Start vLLM on loopback, and name the only hosts that it may fetch media from:
#   vllm serve MODEL --host 127.0.0.1 --port 8000 --allowed-media-domains media.example.com
upstream-port: 8000
# Also refuses media given by URL, and passes on only the members and headers that are known to be safe.
isolate-callers: true

# Set TEEGATE_API_SIGNER_PUBLIC_KEY, or api-signer-public-key here. Without one no key is required.
rate-limit: 5
rate-burst: 20
limits:
  concurrent-requests: 8
metrics-port: 8081
metrics-host: 127.0.0.1
