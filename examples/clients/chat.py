"""Streams a chat completion with Python's standard library. `teegate connect` does the verifying:

    teegate connect https://gate.example --policy policy.yaml &
    API_KEY=<key> MODEL=<name> python3 chat.py "Hello"

With the openai package, it is shorter: see docs/customers.md.
"""

import json
import os
import sys
import urllib.error
import urllib.request

prompt = sys.argv[1] if len(sys.argv) > 1 else "Hello"
body = {"model": os.environ.get("MODEL", "demo"), "stream": True, "messages": [{"role": "user", "content": prompt}]}
request = urllib.request.Request(
    os.environ.get("CONNECT_URL", "http://127.0.0.1:8080") + "/v1/chat/completions",
    data=json.dumps(body).encode(),
    headers={"Authorization": "Bearer " + os.environ["API_KEY"], "Content-Type": "application/json"},
)
# This hop is plain HTTP, so it must not go to a proxy that the environment names.
opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

try:
    with opener.open(request) as reply:
        for line in reply:
            if line.startswith(b"data: {"):
                for choice in json.loads(line[len("data: "):])["choices"]:
                    print(choice["delta"].get("content") or "", end="", flush=True)
    print()
except urllib.error.HTTPError as error:
    sys.exit(f"{error.code}: {error.read().decode()}")
