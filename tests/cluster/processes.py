"""Real scheduler, worker and client processes on loopback, and traps that spring inside a chosen pass."""

import asyncio
import itertools
import logging
import multiprocessing
import os
import signal
import sys
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dask
import distributed

from dsketch.engine import reduce as engine

SMALL = {"dsketch.block-size": "64KiB"}  # small arrays then take the paths of large ones
PATIENCE = 120  # seconds; only a failing test waits this long

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["tests.cluster.warm"])
_Job = engine._Job


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"{condition} did not come true"
        time.sleep(0.02)
    return value


def files(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def _main(log, steps):
    os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND), 1)
    os.dup2(1, 2)
    os.chdir(log.parent)  # not the client's, as on another machine
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it as ignored
    for step in steps:
        step()


def _serve(kind, scheduler_file, **options):
    async def serve():
        async with kind(scheduler_file=scheduler_file, host="127.0.0.1", **options) as server:
            await server.finished()

    logging.getLogger("distributed").setLevel(logging.INFO)
    with dask.config.set({"distributed.worker.profile.enabled": False}):
        asyncio.run(serve())


def without_dsketch():
    for name in [name for name in sys.modules if name.startswith("dsketch.")]:
        del sys.modules[name]
    sys.modules["dsketch"] = None


def with_old_dsketch():
    sys.modules["dsketch"].__version__ = engine.__version__ = "0.0.0"


class Cluster:
    """A scheduler and a client of it. `steps` run in a new process before it serves."""

    def __init__(self, folder, *steps):
        self.log, self.file = folder / "cluster.log", str(folder / "scheduler.json")
        self._started, self.workers = [], []
        options = {"port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}
        self.scheduler = self.start(*steps, partial(_serve, distributed.Scheduler, self.file, **options))
        wait_until(Path(self.file).exists)
        self.client = distributed.Client(scheduler_file=self.file, set_as_default=False, timeout=PATIENCE)

    def start(self, *steps):
        process = _context.Process(target=_main, args=(self.log, steps), daemon=True)
        process.start()
        self._started.append(process)
        return process

    def add_worker(self, *steps, **options):
        name = f"worker-{len(self._started)}"
        options = {"nthreads": 1, "dashboard_address": "127.0.0.1:0", "memory_limit": 0, **options}
        options["local_directory"] = str(self.log.parent)
        worker = self.start(*steps, partial(_serve, distributed.Worker, self.file, name=name, **options))
        self.workers.append(worker)
        wait_until(lambda: name in self._names() or not worker.is_alive())
        return worker

    def _names(self):
        return [worker["name"] for worker in self.client.scheduler_info(n_workers=-1)["workers"].values()]

    def scale(self, count):
        """Kill the newest workers, or start more."""
        self.workers = [worker for worker in self.workers if worker.is_alive()]
        while len(self.workers) > count:
            self.workers.pop().kill()
        wait_until(lambda: len(self._names()) == len(self.workers))
        while len(self.workers) < count:
            self.add_worker()

    def wait_until_idle(self):
        """No worker runs a task, not even one that the scheduler has forgotten."""
        wait_until(
            lambda: not any(self.client.run(lambda dask_worker: len(dask_worker.state.executing)).values())
        )

    def close(self):
        self.client.close()
        for process in self._started:
            process.kill()
            process.join()


@dataclass(frozen=True)
class Trap:
    """Counts parts across processes, and springs at number `after`: it "kills" its process, or "holds" it."""

    folder: Path
    action: str
    after: int = 0

    def __call__(self, sketch, data):
        self.folder.mkdir(exist_ok=True)
        for number in itertools.count():
            try:
                with open(self.folder / f"part-{number}", "x") as file:
                    file.write(str(os.getpid()))
                break
            except FileExistsError:
                continue
        if number == self.after:
            (self.folder / "sprung").touch()
            if self.action == "kills":
                os.kill(os.getpid(), signal.SIGKILL)
            wait_until((self.folder / "released").exists)
        return sketch(data)

    def has_sprung(self):
        return (self.folder / "sprung").exists()

    def release(self):
        self.folder.mkdir(exist_ok=True)
        (self.folder / "released").touch()

    def pids(self):
        """Of the process of each part so far."""
        return [path.read_text() for path in self.folder.glob("part-*")]


def trapping(choose):
    """A stand-in for the engine's `_Job`. `choose(label)` gives a pass its trap, or None."""

    def job(label, sketch, *rest):
        trap = choose(label)
        return _Job(label, sketch if trap is None else partial(trap, sketch), *rest)

    return job


def in_passes(word, trap):
    return trapping(lambda label: trap if label.startswith(word) else None)


def command(words, word="", trap=None):
    """Run the command line, as the whole work of a process."""
    from dsketch.cli.main import main

    engine._Job = in_passes(word, trap)
    with dask.config.set(SMALL):
        sys.exit(main([str(item) for item in words]))
