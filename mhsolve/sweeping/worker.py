"""A worker process. It reads a pickled job, then indices of points, and answers with their rows."""

from __future__ import annotations

import os
import pickle
import sys
import threading
from queue import SimpleQueue
from typing import Any, NoReturn


def _listen(messages: SimpleQueue[Any]) -> NoReturn:
    """The input ends when the parent does, even by kill -9. So do we, even in mid-solve."""
    try:
        while True:
            messages.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


def serve() -> NoReturn:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must stay out of the answers

    def answer(message: Any) -> None:
        try:
            pickle.dump(message, answers)
            answers.flush()
        except BrokenPipeError:
            os._exit(0)

    messages = SimpleQueue[Any]()
    threading.Thread(target=_listen, args=(messages,), daemon=True).start()
    job = messages.get()
    answer("ready")
    while True:
        answer(job.solve(messages.get()))


if __name__ == "__main__":
    serve()
