"""From a prompt and a response to tokens, through any chat template."""
