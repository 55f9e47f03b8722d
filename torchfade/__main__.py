from torchfade.app.command.main import main

main()
