"""A local HTTP server of files, which can also cut a download short or stall in it."""

import contextlib
import http.server
import threading

MIB = 2**20


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests += 1
        content = server.files.get(self.path)
        if content is None:
            self.send_error(404)
            return
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content if server.mode == "whole" else content[: 3 * MIB])
        if server.mode == "stall":
            server.released.wait(120)

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def serving(files):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.mode, server.requests = files, "whole", 0
        server.released = threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.released.set()
        server.shutdown()
