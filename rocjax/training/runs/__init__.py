"""A run: its config, folder and checkpoints, and the verifier that it loads or exports."""
