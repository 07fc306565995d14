from stabvard.cli import main

main()
