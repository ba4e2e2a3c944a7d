"""Execute the notebooks, each in a fresh kernel. One that raises or writes to stderr fails."""

import argparse
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from traitlets.config import Config

CELL_SECONDS = 600


_BAR = re.compile(r"(\s|[^\r\n]*(step|path)[^\r\n]*\])*")


def _is_progress(output: nbformat.NotebookNode) -> bool:
    return output.get("name") == "stderr" and _BAR.fullmatch(output.text) is not None


def execute(path: Path, save: bool, config: Config) -> str | None:
    """Run one notebook. Returns what went wrong, if anything did."""
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(
        notebook,
        config=config,
        timeout=CELL_SECONDS,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": str(path.parent)}},
    )
    try:
        client.execute()
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return str(error)
    # Progress bars are not worth keeping.
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [output for output in cell.outputs if not _is_progress(output)]
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    if noise := [output.text for output in outputs if output.get("name") == "stderr"]:
        return "".join(noise)
    if save:
        nbformat.write(notebook, path)
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all in this folder")
    parser.add_argument("--save", action="store_true", help="rewrite their outputs")
    options = parser.parse_args()
    failed = False
    for path in options.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
        if not path.is_file():
            parser.error(f"no such notebook: {path}")
        started = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            # Private socket files, where there are any, so that the kernel opens no port.
            sockets = {} if sys.platform == "win32" else {"transport": "ipc", "ip": f"{folder}/k"}
            problem = execute(path, options.save, Config({"KernelManager": sockets}))
        verdict = "ok" if problem is None else f"FAILED\n{problem}"
        print(f"{path.name} ({time.perf_counter() - started:.0f} s): {verdict}", flush=True)
        failed |= problem is not None
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
