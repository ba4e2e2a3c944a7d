"""Counting what XLA is asked to compile, whether or not a cache on disk then serves it."""

import contextlib

import jax

_records = []


def _listen(event, _, **details):
    if event.endswith("backend_compile_duration"):
        for record in _records:
            record.append(details.get("fun_name"))


jax.monitoring.register_event_duration_secs_listener(_listen)


@contextlib.contextmanager
def compilations():
    _records.append([])
    try:
        yield _records[-1]
    finally:
        _records.pop()
