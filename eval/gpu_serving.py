"""The server and the clients of `bench_gpu.py`. They run on one machine, and so share its time."""

import contextlib
import json
import subprocess
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection

from rocjax import Pool

CLIENTS = 16


@contextlib.contextmanager
def server(model: str, flags: Sequence[str]) -> Iterator[str]:
    """Yield the address of a server that is ready."""
    command = [sys.executable, "-m", "rocjax", "serve", model, "--port", "0", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            line = next(line for line in process.stdout or () if line.startswith("Serving"))
            yield line.split("http://")[1].strip()
        finally:
            process.terminate()


def ask_all(address: str, pools: Sequence[Pool]) -> list[list[float]]:
    """Each client sends its next pool when it has the scores of its last."""

    def ask(pool: Pool) -> list[float]:
        body = json.dumps({"prompt": pool.prompt, "responses": list(pool.need("responses"))})
        with contextlib.closing(HTTPConnection(address)) as connection:
            connection.request("POST", "/score_pool", body.encode())
            return json.load(connection.getresponse())["scores"]

    with ThreadPoolExecutor(CLIENTS) as clients:
        return list(clients.map(ask, pools))
