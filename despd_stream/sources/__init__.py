"""Where quotes come from: files, live connections and the simulator. Each is a translation to events."""
