"""Is a task fit to train on?"""
