"""For accelerators: `rocjax compile` predicts a run, and `rocjax check` tests the devices."""
