from torchfade.app.main import main

main()
