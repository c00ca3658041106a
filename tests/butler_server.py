"""daf_butler's own server for a local repository, on loopback, behind a login as on the platform.

Run as ``python -m tests.butler_server REPO SOCKET``, where SOCKET is the descriptor of a bound socket.
"""

import contextlib
import json
import os
import socket
import subprocess
import sys
import urllib.request
from pathlib import Path

from .helpers import ENVIRONMENT, ROOT

TOKEN = "a-token-for-tests"
TOKEN_VARIABLE = "BUTLER_RUBIN_ACCESS_TOKEN"


class Server:
    def __init__(self, address):
        self._address, self.url = address, f"{address}/api/butler/repo/test/butler.yaml"

    def _ask(self, path):
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(self._address + path) as reply:
            return json.load(reply)

    def bytes_sent(self):
        """Return the bytes of files that were sent since the last call."""
        return self._ask("/sent")

    @contextlib.contextmanager
    def refusing(self, part):
        """Refuse what has ``part`` in its path, as for a token that has expired."""
        self._ask(f"/refuse/{part}")
        try:
            yield
        finally:
            self._ask("/refuse/nothing")


@contextlib.contextmanager
def serving(repo):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, "-m", __name__, str(repo), str(listener.fileno())]
        # Without an address for it, the server sends no telemetry.
        environment = {key: value for key, value in ENVIRONMENT.items() if not key.startswith("SENTRY")}
        # As on the platform, the server is a weekly build whatever its client is.
        environment.pop("PYTHONPATH", None)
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

    config = Config(repo / "butler.yaml")
    config["datastore", "root"] = f"http://127.0.0.1:{listener.getsockname()[1]}/files/"
    config.dumpToUri(repo / "served.yaml")
    served = {"test": {"config_uri": str(repo / "served.yaml"), "authorized_groups": ["*"]}}
    os.environ["DAF_BUTLER_SERVER_REPOSITORIES"] = json.dumps(served)
    os.environ["DAF_BUTLER_SERVER_GAFAELFAWR_URL"] = "DISABLED"
    os.environ["DAF_BUTLER_SERVER_AUTHENTICATION"] = "rubin_science_platform"
    from lsst.daf.butler.remote_butler.server import create_app

    app, state = create_app(), {"sent": 0, "refuse": "nothing"}
    app.mount("/files", StaticFiles(directory=repo))
    app.get("/sent")(lambda: (state["sent"], state.update(sent=0))[0])
    app.get("/refuse/{refuse}")(lambda refuse: state.update(refuse=refuse))

    @app.middleware("http")
    async def gate(request, call_next):
        is_file = request.url.path.startswith("/files")
        if "/v1/" in request.url.path and request.headers.get("authorization") != f"Bearer {TOKEN}":
            return Response(status_code=401)
        if f"/{state['refuse']}/" in request.url.path:
            return Response(status_code=403)
        response = await call_next(request)
        if is_file and request.method == "GET":
            state["sent"] += int(response.headers.get("content-length", 0))
        return response

    uvicorn.Server(uvicorn.Config(app, log_level="error", access_log=False)).run([listener])


if __name__ == "__main__":
    main(Path(sys.argv[1]), socket.socket(fileno=int(sys.argv[2])))
