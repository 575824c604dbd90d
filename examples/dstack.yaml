# teegate before vLLM on dstack, with TDX and NVIDIA GPUs. docs/measure.md leads from this file to a client's policy.
# Replace both images and the signer's key. The host can read this file, so write a credential as secret:NAME.
# It reads no variable and mounts no file of the host's, so its hash fixes where prompts go.
services:
  teegate:
    # Built from the Containerfile.
    image: registry.example.com/teegate@sha256:DIGEST
    restart: unless-stopped
    # TLS ends in this container, so map the port as plain TCP.
    ports: ["443:443"]
    configs:
      - { source: teegate, target: /etc/teegate/config.yaml }
    volumes:
      # Whatever can reach the guest agent can pass for the gate. Give its socket to no other container.
      - /var/run/dstack.sock:/var/run/dstack.sock
      - sockets:/run/vllm
    # To attest every GPU of the VM.
    user: "0"
    cap_add: [SYS_ADMIN]
    deploy: &gpus
      resources:
        reservations:
          devices:
            - { driver: nvidia, count: all, capabilities: [gpu] }
    # Longer than drain-timeout.
    stop_grace_period: 45s

  vllm:
    # vllm/vllm-openai with the weights copied to /model, so that the digest covers them too.
    image: registry.example.com/vllm-with-model@sha256:DIGEST
    restart: unless-stopped
    depends_on: [teegate]
    # The gate reaches vLLM through a socket. While vLLM is down, the host's DNS could answer for a service's name.
    network_mode: none
    volumes:
      - sockets:/run/vllm
    # vLLM does not replace the socket that its last run left.
    entrypoint: [sh, -ec]
    command:
      - rm -f /run/vllm/http.sock; exec vllm serve /model --served-model-name my-model --uds /run/vllm/http.sock
    environment:
      HF_HUB_OFFLINE: "1"
      VLLM_NO_USAGE_STATS: "1"
      VLLM_HOST_IP: 127.0.0.1
      GLOO_SOCKET_IFNAME: lo
      # On confidential GPUs, vLLM 0.29's newer runner is reported to answer with garbage.
      VLLM_USE_V2_MODEL_RUNNER: "0"
    shm_size: 8gb
    deploy: *gpus

volumes:
  sockets:

configs:
  teegate:
    content: |
      upstream:
        socket: /run/vllm/http.sock
        server: vllm
      attestation:
        platform: dstack
        gpus: 1
      api-signer-public-key: F3qZ0S0aYb1nQn7mB5yJ3m1xk9mYkQ8o6r2gE8v0wXU
      isolate-callers: true
      rate-limit: 5
      rate-burst: 20
      limits:
        concurrent-requests: 8
      # For billing, add these lines, and run "teegate unlock" after each start (docs/deployment.md#secrets).
      # usage:
      #   url: https://billing.example.com/records
      #   headers: { authorization: secret:billing }
      # secrets:
      #   owner-public-key: F3qZ0S0aYb1nQn7mB5yJ3m1xk9mYkQ8o6r2gE8v0wXU
