"""Arguments, progress and exit status."""

import sys
from collections.abc import Sequence

from hpcgia.cli.arguments import build_parser
from hpcgia.cluster.launch import exit_status, launched_rank, prepare_process
from hpcgia.errors import HpcgiaError


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 finished, 2 bad input, 75 stopped with a checkpoint, 1 anything else."""
    args = build_parser().parse_args(arguments)
    if args.command in ("run", "resume") or (args.command == "analyze" and args.whole_array):
        prepare_process()
    elif not args.on_all_ranks and launched_rank() > 0:
        return 0
    from hpcgia.cli import commands, progress

    try:
        with progress.logging_to_console():
            return getattr(commands, args.command)(args) or 0
    except HpcgiaError as error:
        print(f"hpcgia: {error}", file=sys.stderr, flush=True)
        return exit_status(error)
    except MemoryError:
        print("hpcgia: out of memory. `hpcgia check JOB` says how much to ask for.", file=sys.stderr)
        return 1
    except BrokenPipeError:  # the reader, such as head, has seen enough
        sys.stdout = None
        return 1
    except KeyboardInterrupt as error:
        return exit_status(error)
