from meshmpc.cli import main

main()
