"""Reading sets of conformers from files, folders and cards. `load.load_set` is the way in."""
