"""What Hydra is told before it composes a config."""

import os
import re
from collections.abc import Collection, Sequence

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from torchfade.app.keys.channel_keys import CHANNELS
from torchfade.app.keys.config import Config
from torchfade.app.keys.help import help_text


def register(varied: Collection[str] = ()) -> None:
    """Tell Hydra of the keys, and of what conf/ interpolates. A sweep's folders are named after the `varied` keys."""

    def folder_name(overrides: Sequence[str]) -> str:
        chosen = [override for override in overrides if override.lstrip("+").split("=")[0] in varied]
        # Windows drops a dot that ends a name.
        return re.sub(r"[^\w=,.+-]+", "_", ",".join(chosen))[:120].rstrip(".") or "job"

    OmegaConf.register_new_resolver("varied", folder_name, replace=True)
    # Two commands started in the same second must not share a folder.
    process = os.getpid()
    OmegaConf.register_new_resolver("process_id", lambda: process, replace=True)
    store = ConfigStore.instance()
    store.store(name="schema", node=Config)
    for name, schema in CHANNELS.items():
        store.store(group="channel", name=name, node=schema)
    # Hydra fills the template with string.Template.
    store.store(group="hydra/help", name="torchfade", node={"template": help_text().replace("$", "$$")})
