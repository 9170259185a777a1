from bosw_lightning.cli import main

main(command="train")
