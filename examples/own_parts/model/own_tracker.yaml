_target_: my_tracker.ImageTracker
