"""Average the encoders of several weights files: `python -m pats_ros.training.averaging`.

Fine-tuning on a few thousand pairs forgets some of what the first encoder learned from far more. The mean of that one
and of runs that began there describes real scenes better than any of them (Wortsman et al., CVPR 2022).
"""

from __future__ import annotations

import argparse
import copy
import sys
from collections.abc import Sequence
from pathlib import Path

import torch

from pats_ros.errors import InputError, PatsError
from pats_ros.files import check_writable
from pats_ros.matching.storage import SHIPPED, load_network, read_training, save_network
from pats_ros.training import xfeat


def average(names: Sequence[str], out: Path) -> None:
    """Write the levels of the first of these files with the mean of all their encoders.

    `shipped` names the shipped weights, and `xfeat` XFeat's trunk.
    """
    paths = [SHIPPED if name == "shipped" else Path(name) for name in names if name != "xfeat"]
    if not paths:
        raise InputError("XFeat has no levels: give a weights file too")
    network, *others = (load_network(path) for path in paths)
    for path, other in zip(paths[1:], others, strict=True):
        if other.config.encoder_widths != network.config.encoder_widths:
            raise InputError(f"the encoder of {path} has other widths than that of {paths[0]}")
    states = [each.encoder.state_dict() for each in (network, *others)]
    if trunks := names.count("xfeat"):
        xfeat.load_trunk(trunk := copy.deepcopy(network.encoder), network.config.encoder_widths)
        states += [trunk.state_dict()] * trunks
    network.encoder.load_state_dict({key: torch.stack([each[key] for each in states]).mean(0) for key in states[0]})
    save_network(network, out, {"averaged": [*map(read_training, paths), *["xfeat"] * trunks]})


def main(arguments: Sequence[str] | None = None) -> None:
    """Write the weights, or exit with one line that says why not."""
    parser = argparse.ArgumentParser(prog="python -m pats_ros.training.averaging", description=__doc__)
    parser.add_argument("weights", nargs="+", help="files, `shipped` or `xfeat`; the first file gives the levels")
    parser.add_argument("--out", type=Path, required=True, help="the new weights file")
    args = parser.parse_args(arguments)
    try:
        check_writable(args.out)
        average(args.weights, args.out)
    except PatsError as error:
        sys.exit(f"pats: {error}")


if __name__ == "__main__":
    main()
