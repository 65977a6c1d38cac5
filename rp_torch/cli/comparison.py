def compare_jobs(folder):
    return ""
