#!/bin/sh
# Streams a chat completion with curl. `teegate connect` does the verifying:
#
#   teegate connect https://gate.example --policy policy.yaml &
#   API_KEY=<key> MODEL=<name> sh curl.sh
set -eu

# The key goes in on standard input, where other users of the machine cannot see it.
curl --silent --show-error --fail-with-body --no-buffer --noproxy '*' \
  "${CONNECT_URL:-http://127.0.0.1:8080}/v1/chat/completions" \
  --json '{"model": "'"${MODEL:-demo}"'", "stream": true, "messages": [{"role": "user", "content": "Hello"}]}' \
  --header @- <<END
Authorization: Bearer $API_KEY
END
