"""The torch back end. It runs on any device, never waits for it, and bounds its memory by working in chunks."""
