from harbor_env.cli import main

main(prog_name="harbor-env")
