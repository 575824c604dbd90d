# Takes the same variables as NVIDIA's makefile.
obj-m := nvidia.o nvidia-uvm.o
modules:
	$(MAKE) -C $(SYSSRC) M=$(CURDIR) modules
