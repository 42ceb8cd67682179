from glyco_pipeline.cli import main

main()
