from despd_stream.cli import main

main()
