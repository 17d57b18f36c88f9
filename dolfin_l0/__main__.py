from ._api.command import main

main()
