"""Code that only keeps the programs and files of earlier releases working.

`names` maps their public names onto today's, `files` migrates what they stored, and `baselines`
holds the baselines that their residual agents were trained on. No new feature belongs here, and
the import contract lists the few modules that may call on it.
"""
