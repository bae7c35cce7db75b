from redistrio.cli import main

main()
