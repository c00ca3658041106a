"""daf_butler's own server for a local repository, on loopback, behind a login as on the platform.

Run as ``python -m tests.butler_server REPO SOCKET``, where SOCKET is the descriptor of a bound socket.
"""

import asyncio
import collections
import contextlib
import json
import os
import socket
import subprocess
import sys
import urllib.parse
import urllib.request
from pathlib import Path

from .helpers import ROOT, pip_environment

TOKEN = "a-token-for-tests"
SIGNATURE = "a-signature-for-tests"
TOKEN_VARIABLE = "BUTLER_RUBIN_ACCESS_TOKEN"


class Server:
    def __init__(self, address):
        self._address, self.url = address, f"{address}/api/butler/repo/test/butler.yaml"

    def _ask(self, path):
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(self._address + path) as reply:
            return json.load(reply)

    def counts(self):
        """Return, since the last call, the files' bytes sent, the requests, and the most at one time."""
        return self._ask("/counts")

    @contextlib.contextmanager
    def faulty(self, **faults):
        """Have faults for a while.

        Paths with the part ``refuse`` are refused, as for a token that has expired. The next ``fail``
        requests for files get a 503, and the next ``drop`` break off after their headers. Every reply
        takes ``delay`` seconds longer.
        """
        self._ask(f"/faults?{urllib.parse.urlencode(faults)}")
        try:
            yield
        finally:
            self._ask("/faults")


@contextlib.contextmanager
def serving(repo):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        programs, environment = pip_environment()
        command = [programs / "python", "-m", __name__, str(repo), str(listener.fileno())]
        # As on the platform, the server is a weekly build whatever its client is. Without an address for
        # it, it sends no telemetry.
        environment = {
            key: value for key, value in environment.items() if not key.startswith(("SENTRY", "PYTHONPATH"))
        }
        process = subprocess.Popen(
            command, cwd=ROOT, env=environment, pass_fds=[listener.fileno()], stdout=subprocess.DEVNULL
        )
        address = f"http://127.0.0.1:{listener.getsockname()[1]}"
    try:
        yield Server(address)
    finally:
        process.kill()
        process.wait()


def main(repo, listener):
    import uvicorn
    from fastapi import Response
    from fastapi.staticfiles import StaticFiles
    from lsst.daf.butler import Config
    from lsst.resources.http import HttpResourcePath

    config = Config(repo / "butler.yaml")
    config["datastore", "root"] = f"http://127.0.0.1:{listener.getsockname()[1]}/files/"
    config.dumpToUri(repo / "served.yaml")
    served = {"test": {"config_uri": str(repo / "served.yaml"), "authorized_groups": ["*"]}}
    os.environ["DAF_BUTLER_SERVER_REPOSITORIES"] = json.dumps(served)
    os.environ["DAF_BUTLER_SERVER_GAFAELFAWR_URL"] = "DISABLED"
    os.environ["DAF_BUTLER_SERVER_AUTHENTICATION"] = "rubin_science_platform"
    from lsst.daf.butler.remote_butler.server import create_app

    HttpResourcePath.generate_presigned_get_url = lambda self, **_: f"{self.geturl()}?Signature={SIGNATURE}"
    app, faults, counts, running = create_app(), {}, collections.Counter(), set()
    app.mount("/files", StaticFiles(directory=repo))
    app.get("/counts")(lambda: (dict(counts), counts.clear())[0])

    @app.get("/faults")
    def set_faults(refuse: str = "nothing", fail: int = 0, drop: int = 0, delay: float = 0):
        faults.update(refuse=refuse, fail=fail, drop=drop, delay=delay)

    @app.middleware("http")
    async def gate(request, call_next):
        path = request.url.path
        if "/v1/" in path and request.headers.get("authorization") != f"Bearer {TOKEN}":
            return Response(status_code=401)
        if f"/{faults['refuse']}/" in path:
            return Response(status_code=403)
        if path.startswith("/files") and faults["fail"]:
            faults["fail"] -= 1
            return Response(status_code=503)
        running.add(id(request))
        counts.update(requests=1)
        counts["at_once"] = max(counts["at_once"], len(running))
        await asyncio.sleep(faults["delay"])
        running.remove(id(request))
        response = await call_next(request)
        if path.startswith("/files") and request.method == "GET":
            counts.update(bytes=int(response.headers.get("content-length", 0)))
            if faults["drop"]:
                faults["drop"] -= 1
                return Response(b"SIMPLE", response.status_code, response.headers)
        return response

    set_faults()
    uvicorn.Server(uvicorn.Config(app, log_level="critical", access_log=False)).run([listener])


if __name__ == "__main__":
    main(Path(sys.argv[1]), socket.socket(fileno=int(sys.argv[2])))
