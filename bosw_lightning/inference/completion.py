Completion = complete_scan = None
