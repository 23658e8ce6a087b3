"""Every option, declared once. This folder is quick to import, since the command line's flags come from it."""
