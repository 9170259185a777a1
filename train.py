from bosw_lightning.cli import main

if __name__ == "__main__":
    main(command="train")
