"""Start commands and workers as forks of a process that has already imported the large libraries.

The tests start many hundreds of Python processes, which would spend most of their time importing
NumPy, SciPy, ASE and PyTorch. A fork server imports those once. It imports nothing of optbench and
no plug-in, so each child still imports these afresh. The child gets the arguments, environment,
folder, file descriptors and session that its caller asked for.

A process starts the usual way if a fork could differ from it: on other systems than Linux, with
other cores, or with another value of a variable that is read at start-up. So does all that `launch`
or a Dask worker starts. OPTBENCH_TEST_NO_FORKS=1 starts every process the usual way.
"""

import atexit
import contextlib
import fcntl
import gc
import importlib
import json
import os
import runpy
import secrets
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

_USUAL = (
    "numpy.random", "scipy.optimize", "scipy.spatial", "scipy.special", "ase.build", "ase.db",
    "ase.io.extxyz", "ase.optimize", "rdkit.Chem.AllChem", "rich.progress", "click", "msgspec",
    "psutil", "importlib.metadata", "multiprocessing.connection", "concurrent.futures.thread",
)  # fmt: skip
LIBRARIES = {"usual": _USUAL, "torch": (*_USUAL, "torch", "torch._dynamo")}
_READ_AT_START = ("PYTHON", "LD_", "LC_", "LANG", "OMP_", "OPENBLAS_", "MKL_", "NPY_", "ATEN_")
_SERVERS = 2  # forks share their server's hash seed, and a result must not depend on that
_WORKER = [sys.executable, "-P", "-u", "-c"]
_Popen = subprocess.Popen

state = {}  # the servers' folder and start-up conditions, the libraries in use, and those started


def enable():
    """Fork the workers of this process, and the commands that `run` is given, from now on."""
    if sys.platform == "linux" and not os.environ.get("OPTBENCH_TEST_NO_FORKS"):
        folder = tempfile.mkdtemp(prefix="forks-")
        state.update(folder=folder, conditions=_conditions(os.environ), kind="usual", started=[])
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        subprocess.Popen = _ForkingPopen


def run(command, timeout, **options):
    """Run `python -m ...` as `subprocess.run` does when it captures text."""
    if options.keys() - {"cwd", "env"} or not _can_fork(options.get("env")):
        return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        child = Fork(command, stdout=stdout, stderr=stderr, **options)
        try:
            status = child.wait(timeout)
        finally:
            child.kill()
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(command, status, stdout.read(), stderr.read())


class _ForkingPopen(_Popen):
    def __new__(cls, args, *more, **options):
        if isinstance(args, list) and args[:4] == _WORKER and _can_fork(options.get("env")):
            return Fork(args, **options)
        return super().__new__(cls)


class Fork:
    """A child of a fork server, with the part of `Popen`'s interface that a sandbox uses."""

    def __init__(
        self,
        args,
        *,
        stdout,
        stderr,
        stdin=subprocess.DEVNULL,
        pass_fds=(),
        env=None,
        cwd=".",
        start_new_session=False,
    ):
        assert stdin == subprocess.DEVNULL
        self.args, self.returncode = args, None
        _start_servers()
        request = {"args": args, "env": dict(env or os.environ), "cwd": str(Path(cwd).resolve())}
        request |= {"numbers": [1, 2, *pass_fds], "session": start_new_session, "state": state}
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._socket.connect(_address(secrets.randbelow(_SERVERS)))
        descriptors = [stdout.fileno(), stderr.fileno(), *pass_fds]
        socket.send_fds(self._socket, [json.dumps(request).encode()], descriptors)
        self.pid = int(self._socket.recv(32))

    def wait(self, timeout=None):
        if self.returncode is None:
            self._socket.settimeout(timeout)
            self.returncode = int(self._socket.recv(32))
            self._socket.close()
        return self.returncode

    def kill(self):
        if self.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)


def _conditions(environment):
    variables = {k: v for k, v in environment.items() if k.startswith(_READ_AT_START)}
    return [variables, sorted(os.sched_getaffinity(0))]


def _can_fork(environment):
    return bool(state) and _conditions(environment or os.environ) == state["conditions"]


def _address(number):
    return f"{state['folder']}/{state['kind']}-{number}"


_servers = []  # each ends when its input closes, which is when this process ends


def _start_servers():
    if state["kind"] in state["started"]:
        return
    others = {k: v for k, v in os.environ.items() if not k.startswith(_READ_AT_START)}
    for number in range(_SERVERS):
        with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
            listener.bind(_address(number))
            listener.listen()
            server = _Popen(
                [sys.executable, "-P", "-u", __file__, state["kind"], str(listener.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[listener.fileno()],
                env=others | state["conditions"][0],
                cwd=state["folder"],
            )
        _servers.append(server)
    state["started"].append(state["kind"])


def _reap(*_):
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def _serve(kind, descriptor):
    """Fork for each request. This returns only in a child, with its request and descriptors."""
    for name in LIBRARIES[kind]:
        importlib.import_module(name)
    gc.freeze()
    signal.signal(signal.SIGCHLD, _reap)
    with socket.socket(fileno=descriptor) as listener:
        while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
            connection, _ = listener.accept()
            if os.fork() == 0:
                break
            connection.close()
        else:
            os._exit(0)

    # This fork is the parent of the child, and reports how it ends.
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    message, descriptors, *_ = socket.recv_fds(connection, 2**20, 16)
    request = json.loads(message)
    if pid := os.fork():
        for each in descriptors:
            os.close(each)
        with contextlib.suppress(OSError):
            connection.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        os._exit(0)
    if request["session"]:
        os.setsid()
    with connection:
        connection.send(b"%d" % os.getpid())
    return request, descriptors


def _become(request, descriptors):
    """Take on what a new process would have been given, and run its program."""
    numbers = [0, *request["numbers"]]
    descriptors = [os.open(os.devnull, os.O_RDONLY), *descriptors]
    spares = [fcntl.fcntl(each, fcntl.F_DUPFD, max(numbers) + 1) for each in descriptors]
    for each in descriptors:
        os.close(each)
    for spare, number in zip(spares, numbers, strict=True):
        os.dup2(spare, number)
        os.close(spare)
    os.chdir(request["cwd"])
    os.environ.clear()
    os.environ.update(request["env"])
    tempfile.tempdir = None
    sys.modules["numpy.random"].seed()
    if "torch" in sys.modules:
        sys.modules["torch"].default_generator.seed()
    state.update(request["state"])
    subprocess.Popen = _ForkingPopen

    sys.orig_argv = args = request["args"]
    if args[1:4] == _WORKER[1:]:  # the server may spell the path of Python in another way
        sys.argv = ["-c", *args[5:]]
        exec(args[4], {"__name__": "__main__"})
    else:
        assert args[1] == "-m"
        sys.argv = args[2:]
        sys.path.insert(0, request["cwd"])
        runpy.run_module(args[2], run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    _become(*_serve(sys.argv[1], int(sys.argv[2])))
