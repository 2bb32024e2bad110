*DOMAIN
east        TPORTNO = 8888

*NODE
east1       HOSTNAME = "east1.example.com"
east2       HOSTNAME = "east2.example.com"

*GATEWAY
to-west     NODENAME = east1, GWTYPE = TMAXNONTX, PORTNO = 9300,
            RGWADDR = "west1.example.com", RGWPORTNO = 9300
