collect_ignore_glob = ["*"]  # `make browser` runs these: they need Chromium and JupyterLab
