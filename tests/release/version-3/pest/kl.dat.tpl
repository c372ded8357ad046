ptf ~
kl0000 ~       kl0000       ~
kl0001 ~       kl0001       ~
kl0002 ~       kl0002       ~
kl0003 ~       kl0003       ~
kltail ~       kltail       ~
