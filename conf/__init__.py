"""Hydra's groups and presets. Importing this makes `hydra.initialize_config_module("torchfade.conf")` work."""

from hydra.core.config_store import ConfigStore

from torchfade.app.keys.registration import register

if "schema.yaml" not in ConfigStore.instance().repo:
    register()
