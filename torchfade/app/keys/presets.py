"""Where the Hydra configs are, and the names of the `experiment` presets."""

import fnmatch
import re
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel holds conf/ inside the package, and a clone beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf" / "config.yaml").exists() else _PACKAGE.parent / "conf"
_FOLDER = CONF / "experiment"


def preset_names() -> list[str]:
    return sorted(path.relative_to(_FOLDER).with_suffix("").as_posix() for path in _FOLDER.rglob("*.yaml"))


def expand_presets(argument: str) -> str:
    """Spell out experiment=glob(PATTERN): Hydra's own glob does not look into sub-folders such as paper/."""
    match = re.fullmatch(r"experiment=glob\(([\w/*?]+)\)", argument)
    if not match:
        return argument
    if names := fnmatch.filter(preset_names(), match[1]):
        return f"experiment={','.join(names)}"
    raise ValueError(f"{argument} matches no preset. torchfade --help lists them.")
