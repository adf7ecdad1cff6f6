"""Write a public data set as pool files."""

import logging
import os
import shutil
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from rocjax.pools.grading.graders import grade_pools
from rocjax.pools.grading.kinds import grader_named
from rocjax.pools.public.catalogue import DATA_SETS, DataSet, find_data_set
from rocjax.pools.public.sources import source_files
from rocjax.pools.write import check_output, save_pools
from rocjax.support.errors import check_known
from rocjax.support.files import PathLike, atomic, cache_home, claim_output, private_folder
from rocjax.support.urls import local_path

log = logging.getLogger(__name__)

SHIPPED = Path(__file__).parent


def write_data(
    name: str, out: PathLike, checkouts: Sequence[PathLike] = (), *, overwrite: bool = False
) -> list[Path]:
    """Write a public data set as `OUT/NAME*.jsonl.gz`.

    Args:
        name: The data set, such as `gsm8k`.
        out: The folder. Its other files are left alone.
        checkouts: Checkouts of the set's sources, which are then not downloaded.
        overwrite: Whether the set's files may be replaced.

    Returns:
        The paths of the files, one for each of the set's parts.
    """
    data, folder = find_data_set(name), local_path(out, "the folder of data sets")
    paths = {part: folder / file for part, file in data.files.items()}
    checkouts = [checkouts] if isinstance(checkouts, str | os.PathLike) else checkouts
    _write(data, paths, checkouts, overwrite=overwrite)
    return list(paths.values())


def data_file(folder: PathLike, name: str) -> Path:
    """Return `FOLDER/NAME.jsonl.gz`, which is first made as by `write_data` if it is missing.

    Args:
        folder: The folder of data sets.
        name: A file's name without its suffix, such as `gsm8k-train` or `cruxeval`.
    """
    path = local_path(folder, "the folder of data sets") / f"{name}.jsonl.gz"
    if path.exists():
        return path
    owners = {file: data for data in DATA_SETS.values() for file in data.files.values()}
    check_known(path.name, owners, f"{path} is missing, and no data set has it.")
    data = owners[path.name]
    # The jobs of an array all start at once, and one of them can do the work for all.
    with claim_output(private_folder(cache_home()) / f"data-{data.name}", wait=True):
        paths = {part: path.with_name(file) for part, file in data.files.items()}
        if not path.exists():
            command = f"rocjax data {data.name} --out {path.parent}"
            log.warning("%s is missing, and is made as by `%s`.\n%s", path, command, data.notice)
            missing = {part: file for part, file in paths.items() if not file.exists()}
            _write(data, missing, (), overwrite=False)
    return path


def _write(
    data: DataSet, paths: Mapping[str, Path], checkouts: Sequence[PathLike], *, overwrite: bool
) -> None:
    """Write these parts. Whatever can fail quickly is tried before the download."""
    with ExitStack() as claims:
        for path in paths.values():
            claims.enter_context(claim_output(path))
            check_output(path, overwrite=overwrite)
        if data.recipe is None:
            for path in paths.values():
                with atomic(path, overwrite=overwrite) as scratch:
                    shutil.copyfile(SHIPPED / data.name / path.name, scratch)
            return
        if data.grader:
            grader_named(data.grader)  # stops if the grader's extra is not installed
        parts = data.recipe(*source_files(data.sources, checkouts))
        if data.grader:
            log.info("Labelling the responses with the `%s` grader.", data.grader)
            parts = {part: grade_pools(pools, data.grader) for part, pools in parts.items()}
        for part, path in paths.items():
            save_pools(parts[part], path, overwrite=overwrite)
