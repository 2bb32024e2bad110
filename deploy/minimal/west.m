*DOMAIN
west        TPORTNO = 8888

*NODE
west1       HOSTNAME = "west1.example.com"
west2       HOSTNAME = "west2.example.com"

*GATEWAY
to-east     NODENAME = west1, GWTYPE = TMAXNONTX, PORTNO = 9300,
            RGWADDR = "east1.example.com", RGWPORTNO = 9300
